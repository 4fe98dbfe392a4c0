package folder

// Model is what approx.Model.Save writes. Only one with a block-diagonal basis needs version 2.
var Model = Kind{
	Name: "model", Version: 2, Maker: "approximate",
	Files: []string{"vectors.npy", "blocks.npy", "rotation.npy", "values.npy", "weights.npy", "points.bin", "labels.bin"},
	lostManifest: func(lacks func(string) bool) bool {
		return !lacks("values.npy") && (!lacks("vectors.npy") || !lacks("blocks.npy"))
	},
}

// Predictor is what learn.Predictor.Save writes. One with probabilities, or with a model of its noise, needs version 3.
var Predictor = Kind{
	Name: "predictor", Version: 3, Maker: "fit",
	Files: []string{"points.bin", "weights.npy", "variance-points.bin", "variance-weights.npy", "variance-gains.npy",
		"row-weights.npy", "trend-slopes.npy", "trend-covariance.npy", "trend-weights.npy"},
	lostManifest: func(lacks func(string) bool) bool {
		return !lacks("points.bin") && !lacks("weights.npy") && lacks("vectors.npy") && lacks("values.npy")
	},
}

// KindOf returns the kind of folder that dir looks like.
func KindOf(dir string) (Kind, bool) {
	for _, k := range []Kind{Model, Predictor} {
		if k.Holds(dir) {
			return k, true
		}
	}
	return Kind{}, false
}
