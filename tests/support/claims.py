"""Read the verdicts of a study."""


def differing(*sections):
    """The subjects of the claims that do not hold. Every claim must have a verdict."""
    claims = [claim for section in sections for claim in section.claims]
    assert claims
    assert all(claim.holds is not None for claim in claims)
    return [claim.subject for claim in claims if not claim.holds]
