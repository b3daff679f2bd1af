"""Runs verifiers, checks what they claim, and stores the results.

The checks come in this order:

1. `audit.py` replays each witness as the answers arrive.
2. `review.py` calls onnxruntime and the referee afterwards.
3. `faults.py` cross-checks the stored rows.
"""
