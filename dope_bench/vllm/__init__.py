"""`--backend vllm`: each method as a short-lived checkpoint, served in a process of its own."""
