"""Li et al. (2017): SAITA against one weight for all sub-bands, and against Co-L1."""
