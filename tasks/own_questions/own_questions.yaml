include: ../_own_questions.yml
task: own_questions
dataset_kwargs: {}
