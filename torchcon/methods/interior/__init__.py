"""The primal-dual interior-point method and its parts."""
