"""Runs in vLLM's own environment: reads a job from each line of input, and prints its time and replies."""

import json
import sys
import time


def main() -> None:
    import vllm

    llm = vllm.LLM(sys.argv[1], dtype="bfloat16", enforce_eager=True, enable_prefix_caching=True)
    for line in sys.stdin:
        prompts, stops, new_tokens = json.loads(line)
        llm.reset_prefix_cache()
        sampling = vllm.SamplingParams(temperature=0, max_tokens=new_tokens, stop=stops)
        start, cpu = time.perf_counter(), time.process_time()
        outputs = llm.generate(prompts, sampling, use_tqdm=False)
        took = time.perf_counter() - start
        result = {"seconds": took, "cores": (time.process_time() - cpu) / took, "version": vllm.__version__}
        print(
            "\nRESULT", json.dumps(result | {"replies": [out.outputs[0].text for out in outputs]}), flush=True
        )


if __name__ == "__main__":
    main()
