include: ../_perplexity.yml
task: perplexity_4k
dataset_kwargs: {length: 4096}
