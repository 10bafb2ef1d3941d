"""The paper's update, as pure functions of arrays."""
