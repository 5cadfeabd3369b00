"""The operations that programs are made of. `operation.py` says what each must provide."""
