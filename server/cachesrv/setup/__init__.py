"""What is settled before serving: options, addresses and the plan.

The state folder keeps these from one start to the next.
"""
