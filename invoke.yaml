tasks:
  executor_class: pagecommons.tasks.program.Executor
