"""A problem as flat batched tensors: values, derivatives and reformulations."""
