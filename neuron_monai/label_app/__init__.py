"""The MONAI Label app. This folder is also an app folder for `monailabel start_server`."""
