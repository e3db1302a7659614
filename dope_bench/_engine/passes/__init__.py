"""One forward pass, for prefill or decoding, and the check against the stock model."""
