"""The works that the methods cite, by their citations in the text."""

REFERENCES = {
    "Wu & Feng, 2023": "Wu, S., & Feng, L. (2023). Sparse Kronecker product decomposition: a general framework of "
    "signal region detection in image regression. Journal of the Royal Statistical Society Series B, 85(3), 783–809.",
    "Freedman & Lane, 1983": "Freedman, D., & Lane, D. (1983). A nonstochastic interpretation of reported "
    "significance levels. Journal of Business & Economic Statistics, 1(4), 292–298.",
    "Berrett et al., 2020": "Berrett, T. B., Wang, Y., Barber, R. F., & Samworth, R. J. (2020). The conditional "
    "permutation test for independence while controlling for confounders. Journal of the Royal Statistical "
    "Society Series B, 82(1), 175–197.",
    "Winkler et al., 2015": "Winkler, A. M., Webster, M. A., Vidaurre, D., Nichols, T. E., & Smith, S. M. (2015). "
    "Multi-level block permutation. NeuroImage, 123, 253–268.",
    "Faria et al., 2012": "Faria, A. V., et al. (2012). Atlas-based analysis of resting-state functional connectivity: "
    "evaluation for reproducibility and multi-modal anatomy-function correlation studies. NeuroImage, 61(3), 613–621.",
    "Nichols & Holmes, 2002": "Nichols, T. E., & Holmes, A. P. (2002). Nonparametric permutation tests for functional "
    "neuroimaging: a primer with examples. Human Brain Mapping, 15(1), 1–25.",
    "Abney, 2015": "Abney, M. (2015). Permutation testing in the presence of polygenic variation. Genetic "
    "Epidemiology, 39(4), 249–258.",
    "Phipson & Smyth, 2010": "Phipson, B., & Smyth, G. K. (2010). Permutation p-values should never be zero: "
    "calculating exact p-values when permutations are randomly drawn. Statistical Applications in Genetics and "
    "Molecular Biology, 9(1), Article 39.",
    "Westfall & Young, 1993": "Westfall, P. H., & Young, S. S. (1993). Resampling-based multiple testing. Wiley.",
    "Bullmore et al., 1999": "Bullmore, E. T., et al. (1999). Global, voxel, and cluster tests, by theory and "
    "permutation, for a difference between two groups of structural MR images of the brain. IEEE Transactions on "
    "Medical Imaging, 18(1), 32–42.",
    "Desikan et al., 2006": "Desikan, R. S., et al. (2006). An automated labeling system for subdividing the human "
    "cerebral cortex on MRI scans into gyral based regions of interest. NeuroImage, 31(3), 968–980.",
}
