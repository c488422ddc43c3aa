"""The ``trainer`` settings: devices, further processes and Lightning's trainer."""
