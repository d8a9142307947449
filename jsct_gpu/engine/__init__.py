"""From scans to volumes: a plan, the parts that it is solved in, and the driver that solves one."""
