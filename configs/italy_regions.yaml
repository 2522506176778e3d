# The Piemonte diffusion in each of Italy's 21 regions and provinces, from a day when all had cases.
# The populations are approximate.
extends: piemonte_stochastic.yaml
time: {start: 2020-03-18, end: 2020-05-27}
initial: null
priors: {beta: "lognormal(-3, 2)", odds_I: null, odds_R: null}
data: {from: null}

sweep:
  cases:
    Abruzzo: {population: 1_294_000, data.where.denominazione_regione: Abruzzo}
    Basilicata: {population: 553_000, data.where.denominazione_regione: Basilicata}
    Calabria: {population: 1_894_000, data.where.denominazione_regione: Calabria}
    Campania: {population: 5_712_000, data.where.denominazione_regione: Campania}
    Emilia-Romagna: {population: 4_464_000, data.where.denominazione_regione: Emilia-Romagna}
    Friuli Venezia Giulia: {population: 1_206_000, data.where.denominazione_regione: Friuli Venezia Giulia}
    Lazio: {population: 5_756_000, data.where.denominazione_regione: Lazio}
    Liguria: {population: 1_525_000, data.where.denominazione_regione: Liguria}
    Lombardia: {population: 10_028_000, data.where.denominazione_regione: Lombardia}
    Marche: {population: 1_513_000, data.where.denominazione_regione: Marche}
    Molise: {population: 301_000, data.where.denominazione_regione: Molise}
    P.A. Bolzano: {population: 533_000, data.where.denominazione_regione: P.A. Bolzano}
    P.A. Trento: {population: 545_000, data.where.denominazione_regione: P.A. Trento}
    Piemonte: {population: 4_356_000, data.where.denominazione_regione: Piemonte}
    Puglia: {population: 3_953_000, data.where.denominazione_regione: Puglia}
    Sardegna: {population: 1_612_000, data.where.denominazione_regione: Sardegna}
    Sicilia: {population: 4_875_000, data.where.denominazione_regione: Sicilia}
    Toscana: {population: 3_693_000, data.where.denominazione_regione: Toscana}
    Umbria: {population: 870_000, data.where.denominazione_regione: Umbria}
    Valle d'Aosta: {population: 125_000, data.where.denominazione_regione: Valle d'Aosta}
    Veneto: {population: 4_879_000, data.where.denominazione_regione: Veneto}
