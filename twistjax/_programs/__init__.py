"""The few compiled programs of a model, their cache, and the two ways to loop over them."""
