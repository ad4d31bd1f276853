"""A butane isomerisation loop: a reactor, a column and a recycle, held at its purity through a change of feed.

An EKF finds the compositions and the pentane in the feed from four temperatures. NMPC holds the isobutane in the
product with the reflux. The chemicals are looked up by name; the kinetics and the sizes are stand-ins.
"""

from estimators import ConstrainedEKF
from flowsheet import Flowsheet, Input, Parameter, Variable
from library import Column, Feed, Mixture, Reaction, Splitter, StirredReactor
from mpc import NMPC

fluid = Mixture(["isobutane", "n-butane", "n-pentane"])
sheet = Flowsheet(time_unit="min")
sheet.pentane = Input(0.02, "1", min=0, max=0.2, description="Pentane in the feed")
sheet.feed = Feed(fluid=fluid, flow=Input(60, "kmol/h"), composition=[0, 1 - sheet.pentane, sheet.pentane])
sheet.feed.temperature, sheet.feed.pressure = "17 degC", "10 bar"
isomerisation = Reaction("n-butane <=> isobutane", k="0.12 1/min", k_reverse="0.03 1/min")
sheet.reactor = StirredReactor(inlets=2, volume="3 m^3", reactions=[isomerisation])
sheet.column = Column(stages=12, holdup="2 kmol", pressure="4 bar")
sheet.column.boilup, sheet.column.reboiler_duty = Variable(), Parameter(1300, "kW")
sheet.column.reflux = Input(220, "kmol/h", min=190, max=245)
sheet.purge = Splitter(fraction=0.8)
sheet.feed >> sheet.reactor >> sheet.column
sheet.column.bottoms >> sheet.purge >> sheet.reactor
sheet.purity = Variable(sheet.column.distillate.composition["isobutane"], "%", description="Isobutane in the product")

plant = sheet.compile()
plant = plant.with_values(plant.steady_state())

step = {"dt": 2, "integrator": "radau3", "substeps": 1}
sensors = {"reactor.temperature": 0.05, **{f"column.temperature[{stage}]": 0.03 for stage in (1, 5, 10)}}
estimator = ConstrainedEKF(plant.augment(["pentane"]), sensors=sensors, process_noise={"pentane": 0.002}, **step)
controller = NMPC(plant, blocks=[1, 3, 8], track={"purity": 1}, moves={"column.reflux": 0.02}, method="rti", **step)

scenario = {"duration": "4 h", "inputs": {"feed.flow": {120: 50}}, "disturbances": {"pentane": {20: 0.08}}}

plot = ["purity", "pentane", "column.composition[1][n-pentane]", "feed.flow", "column.reflux"]
