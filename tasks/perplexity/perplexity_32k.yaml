include: ../_perplexity.yml
task: perplexity_32k
dataset_kwargs: {length: 32768}
