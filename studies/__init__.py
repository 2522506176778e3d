"""The five studies: which runs they need, their figures, and their published numbers."""

STUDIES = {
    "piemonte": "Deterministic and stochastic SIR in Piemonte",
    "outbreaks": "Outbreaks: theory, inference and the final size",
    "shar": "SHAR in six phases",
    "suihter": "SUIHTER and its hidden tables",
    "variants": "Competing variants",
}
