"""Score tests on the filter made linear: what would a term gain, and where do the residuals go wrong?"""
