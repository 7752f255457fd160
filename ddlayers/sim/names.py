"""The names of receivers and channels. This imports nothing, so that ``--help`` can list them."""

#: Each receiver's name in arguments and files, and its label in tables and plots.
RECEIVERS = {
    "ls_lmmse": "Sionna LS + LMMSE",
    "fd": "Frequency-domain LS",
    "bem": "BEM only",
    "sequential": "Sequential (Algorithm 1)",
    "tracking": "Tracking",
    "tracking_blind": "Tracking, Doppler and noise estimated",
    "tracking_decoded": "Tracking, decoded bits as pilots",
    "perfect_csi": "Perfect CSI, ICI-aware LMMSE",
}
#: The same for a PUSCH link.
PUSCH_RECEIVERS = {
    "sionna_default": "Sionna's default",
    "sionna_best": "Sionna, LMMSE interpolation",
    "mmse_irc": "Textbook MMSE-IRC",
    "ideal": "Perfect CSI, no ICI",
    "pusch": "ddlayers' PUSCHReceiver",
}
#: A high-speed train's name ends in its number of masts.
CHANNELS = (*(f"{kind}-{p}" for kind in ("TDL", "CDL") for p in "ABCDE"), "HST-1", "HST-2")
PUSCH_CHANNELS = (*CHANNELS, "UMa")
#: Each layer is sounded by an SRS port, and these are the numbers of ports.
LAYER_COUNTS = (1, 2, 4)
