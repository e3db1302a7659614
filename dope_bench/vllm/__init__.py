"""vLLM: a plug-in that serves exports with code, and `--backend vllm`, which scores a suite's rows on it."""
