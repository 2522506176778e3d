# The diffusion with exactly the Markov chain's noise. It is far too little for these data, which
# makes the intervals too narrow: compare the fit that estimates nu.
extends: piemonte_stochastic.yaml
fit:
  fixed: {nu: 1}
