include: ../_perplexity.yml
task: perplexity_16k
dataset_kwargs: {length: 16384}
