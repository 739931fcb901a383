"""The parts that the demo and the black-box tests are put together from."""
