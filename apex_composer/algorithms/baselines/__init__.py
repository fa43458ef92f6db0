"""The methods that APEX is compared with."""
