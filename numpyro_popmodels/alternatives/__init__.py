"""Whether an answer holds: refit it under other assumptions, and see how far its headlines move.

`plan` lists what to try, `refits` fits those and sets each against the fit, `assessment` judges them, and `findings`
makes the table, the words and the forest plot.
"""
