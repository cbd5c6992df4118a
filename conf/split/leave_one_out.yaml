# One model for each event, as in the papers. With grouped=true, one for each group.
kind: leave_one_out
grouped: false
