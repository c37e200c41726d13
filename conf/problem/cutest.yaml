# A CUTEst problem by name; needs the cutest extra.
_target_: torchcon.problems.cutest.load
name: HS71
