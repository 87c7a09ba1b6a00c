# Needs data that is not bundled: --set folder=DIR. See docs/causal.md.
title: "Recovering the course of the Danube"
function: experiments.kosko.recovery.river
full: {folder: danube, seed: 0}
quick: {}
