"""An effect for each of many units, solved for in linear time."""
