"""A run on the explicit path, which -wave_accuracy takes."""
