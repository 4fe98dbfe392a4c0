package folder

// Model is what approx.Model.Save writes.
var Model = Kind{
	Name: "model", Version: 1, Maker: "approximate",
	Files: []string{"vectors.npy", "values.npy", "weights.npy", "points.bin", "labels.bin"},
}

// KindOf returns the kind of folder that dir looks like.
func KindOf(dir string) (Kind, bool) {
	for _, k := range []Kind{Model} {
		if k.Holds(dir) {
			return k, true
		}
	}
	return Kind{}, false
}
