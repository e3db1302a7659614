# Figures as reported in "DoPE: Denoising Rotary Position Embedding" (Xiong et al., 2025), Tables 1 to 4.
# None of them was measured with dope-bench.
#
# A row's `scores` follow its table's `tasks`, or its own if it has them. Divide by `scale` for 0 to 1.
# `settings` uses dope-bench's names; what a row leaves out is at its default. A table's `train_length`
# and `target_length` hold for all its rows. Calibration text is as long as the task, unless a row says otherwise.
format: 1
tables:
  - table: 1
    model: meta-llama/Meta-Llama-3-8B-Instruct
    train_length: 8192
    scale: 100
    tasks: [nih_noisy_24k, nih_original_24k, nih_noisy_64k, nih_original_64k]
    remarks:
      - The paper gives 24k as 24,756 tokens; the tasks use 24,576.
    rows:
      - {settings: {method: dynamic_ntk}, scores: [75.417, 91.896, 40.417, 60.938]}
      - {settings: {method: dca}, scores: [77.053, 87.896, 55.792, 66.438]}
      - {settings: {method: pi}, scores: [14.583, 26.417, 9.479, 11.771]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 5, order: desc}, scores: [62.521, 94.938, 23.208, 36.813]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: 32, num_heads: 3, order: asc}, scores: [84.354, 94.396, 40.875, 60.896]}
      - {settings: {method: dope_gaussian, criterion: pre_ntk_key, entropy: 16, num_heads: 5, order: asc}, scores: [77.417, 93.708, 40.604, 60.313]}
      - {settings: {method: dope_gaussian, criterion: pre_ntk_query, entropy: 16, num_heads: 5, order: asc}, scores: [77.104, 93.563, 25.521, 46.813]}
      - {settings: {method: dope_gaussian, criterion: pre_ntk_key, entropy: 16, num_heads: 3, order: asc}, scores: [77.438, 93.125, 41.271, 60.021]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc}, scores: [75.250, 92.229, 45.667, 64.042]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: 4, num_heads: 3, order: desc}, scores: [65.833, 89.354, 45.375, 61.979]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: full, num_heads: 2, order: desc}, scores: [73.229, 90.188, 44.229, 64.292]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}, scores: [75.167, 92.938, 42.208, 70.083]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 3, order: asc}, scores: [72.583, 89.688, 41.479, 69.438]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 5, order: asc}, scores: [44.833, 76.188, 44.042, 65.854]}
      - {settings: {method: dope_parts, criterion: post_rope_key, entropy: 32, num_heads: 30, order: asc}, scores: [76.229, 93.063, 40.312, 60.375]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 32, num_heads: 25, order: asc}, scores: [76.604, 93.042, 40.458, 61.917]}
      - {settings: {method: dope_parts, criterion: post_ntk_key, entropy: 32, num_heads: 30, order: asc}, scores: [76.458, 92.875, 40.771, 61.333]}
      - {settings: {method: dope_parts, criterion: post_ntk_key, entropy: 32, num_heads: 20, order: asc}, scores: [76.042, 92.854, 40.188, 60.625]}
      - {settings: {method: dope_parts, criterion: post_ntk_key, entropy: 32, num_heads: 25, order: asc}, scores: [76.104, 92.771, 40.021, 61.083]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: desc}, scores: [75.438, 92.354, 42.729, 60.729]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 8, num_heads: 2, order: desc}, scores: [75.229, 91.771, 42.521, 61.104]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 8, num_heads: 3, order: desc}, scores: [75.271, 92.146, 42.438, 59.583]}
      - {settings: {method: dope_parts, criterion: post_rope_query, entropy: 32, num_heads: 3, order: asc}, scores: [74.500, 92.125, 40.313, 62.208]}
      - {settings: {method: dope_parts, criterion: post_rope_query, entropy: full, num_heads: 3, order: asc}, scores: [74.125, 92.479, 40.125, 62.146]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 32, num_heads: 5, order: desc}, scores: [75.438, 91.958, 40.938, 62.125]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: 32, num_heads: 3, order: asc}, scores: [81.958, 93.833, 40.917, 61.271]}
      - {settings: {method: dope_all, criterion: post_rope_key, entropy: 16, num_heads: 3, order: desc}, scores: [65.958, 93.771, 35.354, 61.063]}
      - {settings: {method: dope_all, criterion: pre_ntk_key, entropy: 16, num_heads: 3, order: asc}, scores: [76.583, 93.729, 41.354, 57.833]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: full, num_heads: 3, order: desc}, scores: [75.625, 93.271, 39.729, 58.021]}
      - {settings: {method: dope_all, criterion: pre_ntk_query, entropy: full, num_heads: 3, order: asc}, scores: [73.542, 93.250, 39.333, 63.146]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc}, scores: [74.917, 92.000, 46.000, 63.625]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: 4, num_heads: 3, order: desc}, scores: [65.958, 89.813, 45.292, 62.646]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 2, order: desc}, scores: [75.104, 92.354, 44.292, 64.146]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}, scores: [75.000, 92.917, 42.729, 70.083]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 3, order: asc}, scores: [73.104, 90.063, 41.646, 69.708]}
      - {settings: {method: dope_all, criterion: post_rope_query, entropy: 1, num_heads: 3, order: desc}, scores: [46.771, 87.521, 27.000, 69.104]}
  - table: 2
    model: Qwen/Qwen2.5-Math-7B
    train_length: 4096
    scale: 1
    target_length: 16384
    tasks: [micl_math_needle_8k, micl_math_skip_8k, micl_math_needle_16k, micl_math_skip_16k]
    remarks:
      - The paper's appendix sets the target length to 16K for every many-shot experiment, 8K included.
      - Its zero-shot and many-shot baselines name no method; they are read as Dynamic NTK.
    rows:
      - {settings: {method: dynamic_ntk}, tasks: [micl_math_zeroshot], scores: [0.430]}
      - {settings: {method: dynamic_ntk}, scores: [0.373, 0.370, 0.240, 0.230]}
      - {settings: {method: dca}, scores: [0, 0.01, 0, 0]}
      - {settings: {method: pi}, scores: [0, 0.01, 0, 0]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc}, scores: [0.393, 0.410, 0.228, 0.250]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 16, num_heads: 1, order: asc}, scores: [0.380, 0.360, 0.225, 0.250]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 3, order: asc}, scores: [0.375, 0.370, 0.238, 0.220]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 4, num_heads: 5, order: asc}, scores: [0.375, 0.440, 0.225, 0.190]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}, scores: [0.318, 0.440, 0.238, 0.220]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 4, num_heads: 3, order: asc}, scores: [0.358, 0.430, 0.223, 0.210]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 2, order: asc}, scores: [0.345, 0.380, 0.258, 0.240]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 1, order: desc}, scores: [0.388, 0.400, 0.258, 0.230]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 3, order: desc}, scores: [0.370, 0.340, 0.255, 0.270]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 16, num_heads: 3, order: asc}, scores: [0.355, 0.420, 0.248, 0.260]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc}, scores: [0.388, 0.410, 0.230, 0.250]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: asc}, scores: [0.380, 0.330, 0.245, 0.260]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 4, num_heads: 5, order: asc}, scores: [0.368, 0.390, 0.220, 0.260]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 4, num_heads: 3, order: asc}, scores: [0.360, 0.420, 0.240, 0.230]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 8, num_heads: 3, order: asc}, scores: [0.363, 0.390, 0.220, 0.180]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}, scores: [0.355, 0.350, 0.245, 0.240]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 5, order: asc}, scores: [0.365, 0.380, 0.243, 0.260]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: full, num_heads: 1, order: desc}, scores: [0.375, 0.350, 0.245, 0.240]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: full, num_heads: 2, order: desc}, scores: [0.400, 0.380, 0.258, 0.230]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: full, num_heads: 3, order: desc}, scores: [0.388, 0.390, 0.258, 0.250]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc}, scores: [0.395, 0.430, 0.235, 0.240]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 4, num_heads: 2, order: asc}, scores: [0.383, 0.390, 0.215, 0.240]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 8, num_heads: 2, order: asc}, scores: [0.383, 0.390, 0.225, 0.220]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc}, scores: [0.338, 0.480, 0.243, 0.220]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 3, order: asc}, scores: [0.353, 0.440, 0.258, 0.210]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 4, num_heads: 5, order: asc}, scores: [0.375, 0.440, 0.220, 0.200]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 8, num_heads: 3, order: asc}, scores: [0.375, 0.440, 0.205, 0.190]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 16, num_heads: 5, order: asc}, scores: [0.360, 0.360, 0.263, 0.240]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: full, num_heads: 3, order: desc}, scores: [0.393, 0.350, 0.258, 0.210]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 2, order: asc}, scores: [0.363, 0.380, 0.243, 0.250]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 16, num_heads: 1, order: asc}, scores: [0.365, 0.370, 0.228, 0.250]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 16, num_heads: 3, order: asc}, scores: [0.353, 0.340, 0.253, 0.240]}
  - table: 3
    model: meta-llama/Meta-Llama-3-8B-Instruct
    train_length: 8192
    scale: 100
    tasks: [nih_noisy_64k, nih_original_64k]
    remarks:
      - Each DoPE row of the paper's table is five rows here, one for each calibration length.
    rows:
      - {settings: {method: dynamic_ntk}, scores: [40.417, 60.938]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 24576}, scores: [40.896, 62.438]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 32768}, scores: [40.417, 63.125]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 49152}, scores: [28.666, 60.104]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 57344}, scores: [28.666, 60.104]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 65536}, scores: [45.667, 64.042]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 24576}, scores: [35.667, 56.708]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 32768}, scores: [30.354, 61.979]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 49152}, scores: [43.604, 69.166]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 57344}, scores: [38.020, 69.854]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 65536}, scores: [42.208, 70.083]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: desc, calibration_length: 24576}, scores: [41.792, 61.271]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: desc, calibration_length: 32768}, scores: [41.479, 65.020]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: desc, calibration_length: 49152}, scores: [41.479, 65.020]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: desc, calibration_length: 57344}, scores: [41.479, 65.020]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: desc, calibration_length: 65536}, scores: [42.729, 60.729]}
      - {settings: {method: dope_parts, criterion: post_rope_query, entropy: 32, num_heads: 3, order: asc, calibration_length: 24576}, scores: [40.313, 61.688]}
      - {settings: {method: dope_parts, criterion: post_rope_query, entropy: 32, num_heads: 3, order: asc, calibration_length: 32768}, scores: [39.333, 66.979]}
      - {settings: {method: dope_parts, criterion: post_rope_query, entropy: 32, num_heads: 3, order: asc, calibration_length: 49152}, scores: [39.333, 66.979]}
      - {settings: {method: dope_parts, criterion: post_rope_query, entropy: 32, num_heads: 3, order: asc, calibration_length: 57344}, scores: [39.333, 66.979]}
      - {settings: {method: dope_parts, criterion: post_rope_query, entropy: 32, num_heads: 3, order: asc, calibration_length: 65536}, scores: [40.313, 62.208]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 24576}, scores: [40.625, 62.208]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 32768}, scores: [40.541, 65.229]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 49152}, scores: [29.604, 59.979]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 57344}, scores: [29.604, 59.979]}
      - {settings: {method: dope_all, criterion: post_ntk_key, entropy: 8, num_heads: 1, order: desc, calibration_length: 65536}, scores: [46.000, 63.625]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 24576}, scores: [37.063, 61.292]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 32768}, scores: [32.687, 65.000]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 49152}, scores: [43.000, 75.187]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 57344}, scores: [40.458, 73.812]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration_length: 65536}, scores: [42.729, 70.083]}
  - table: 4
    model: Qwen/Qwen2.5-Math-7B
    train_length: 4096
    scale: 1
    target_length: 16384
    tasks: [micl_math_needle_8k, micl_math_skip_8k]
    remarks:
      - The table states no sort order. Table 2's is assumed, asc for a truncated entropy and desc for the full one.
      - Its many-shot baseline repeats the 16K figures of Table 2, though the table is for 8K.
    rows:
      - {settings: {method: dynamic_ntk}, tasks: [micl_math_zeroshot], scores: [0.430]}
      - {settings: {method: dynamic_ntk}, scores: [0.240, 0.230]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 4, num_heads: 5, order: asc, calibration: math}, scores: [0.375, 0.440]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc, calibration: math}, scores: [0.393, 0.410]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 4, num_heads: 3, order: asc, calibration: math}, scores: [0.360, 0.420]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc, calibration: math}, scores: [0.388, 0.410]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 5, order: asc, calibration: math}, scores: [0.338, 0.480]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 1, order: asc, calibration: math}, scores: [0.395, 0.430]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: full, num_heads: 3, order: desc, calibration: nih}, scores: [0.365, 0.390]}
      - {settings: {method: dope_gaussian, criterion: post_ntk_query, entropy: 16, num_heads: 1, order: asc, calibration: nih}, scores: [0.375, 0.410]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: 16, num_heads: 2, order: asc, calibration: nih}, scores: [0.372, 0.330]}
      - {settings: {method: dope_parts, criterion: post_ntk_query, entropy: full, num_heads: 2, order: desc, calibration: nih}, scores: [0.350, 0.390]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 16, num_heads: 5, order: asc, calibration: nih}, scores: [0.360, 0.420]}
      - {settings: {method: dope_all, criterion: post_ntk_query, entropy: 1, num_heads: 2, order: asc, calibration: nih}, scores: [0.417, 0.390]}
