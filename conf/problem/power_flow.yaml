# AC optimal power flow. The case is a PGLib name, which needs the power extra, or the path of a MATPOWER file.
_target_: torchcon.problems.power_flow.load
case: case14_ieee
