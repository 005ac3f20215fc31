"""The subproblem of a block, solved by HiGHS or by the network kernel."""
