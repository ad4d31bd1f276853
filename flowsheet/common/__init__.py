"""What every stage needs: errors, names, units and safe files."""
