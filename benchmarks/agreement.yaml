description: A small suite on which to compare --backend vllm with our engine.
model_args: {dtype: float32, train_length: 768}
tasks: [nih_packed_1k]
limit: 5
control: false
methods: [yarn, {method: dope_all, heads: L11H3+L20H2}, self_extend]
