"""The publications that methods paragraphs cite, but for those of models, which their files name."""

AIC = "Akaike 1974, IEEE Transactions on Automatic Control 19:716-723"
CRITERIA = {
    "AIC": AIC,
    "AICc": "Hurvich & Tsai 1989, Biometrika 76:297-307",
    "BIC": "Schwarz 1978, Annals of Statistics 6:461-464",
}
ABAYES = "Anisimova, Gil, Dufayard, Dessimoz & Gascuel 2011, Systematic Biology 60:685-699"
BOOTSTRAP = "Felsenstein 1985, Evolution 39:783-791"
ALRT = "Guindon, Dufayard, Lefort, Anisimova, Hordijk & Gascuel 2010, Systematic Biology 59:307-321"
EM = "Holmes & Rubin 2002, Journal of Molecular Biology 317:753-764"
LG = "Le & Gascuel 2008, Molecular Biology and Evolution 25:1307-1320"
KH = "Kishino & Hasegawa 1989, Journal of Molecular Evolution 29:170-179"
RELL = "Kishino, Miyata & Hasegawa 1990, Journal of Molecular Evolution 31:151-160"
SATURATION = "Lartillot, Brinkmann & Philippe 2007, BMC Evolutionary Biology 7(Suppl. 1):S4"
MIXTURES = "Le, Lartillot & Gascuel 2008, Philosophical Transactions of the Royal Society B 363:3965-3976"
TRANSFER = "Lemoine et al. 2018, Nature 556:452-456"
PARTITIONS = "Chernomor, von Haeseler & Minh 2016, Systematic Biology 65:997-1008"
CAT_PMSF = "Szantho, Lartillot, Szollosi & Schrempf 2023, Systematic Biology 72:767-780"
PMSF = "Wang, Minh, Susko & Roger 2018, Systematic Biology 67:216-235"
GAMMA = "Yang 1994, Journal of Molecular Evolution 39:306-314"
FREE_RATES = "Yang 1995, Genetics 139:993-1005"

BIONJ = "Gascuel 1997, Molecular Biology and Evolution 14:685-695"
PARSIMONY = "Fitch 1971, Systematic Zoology 20:406-416"
CONTINUOUS_GAMMA = "Yang 1993, Molecular Biology and Evolution 10:1396-1401"
INVARIANT = "Gu, Fu & Li 1995, Molecular Biology and Evolution 12:546-557"
