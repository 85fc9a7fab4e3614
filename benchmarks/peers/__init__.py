"""twistjax beside other libraries, on the same models and data."""
