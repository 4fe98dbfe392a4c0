package dataset_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"strings"

	"github.com/nysstream/nysstream/kernelgen/dataset"
)

// Read a table as sparse rows. Its format and header are found from the content, and each word of a column becomes
// a 0/1 feature. Features are numbered from 1. Open does the same for a file.
func Example() {
	const table = `area,town,price
71.5,Leeds,250
120,York,410
48,Leeds,180
`
	r, err := dataset.NewReader(context.Background(), strings.NewReader(table), "houses", dataset.Options{LabelColumn: "price"})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close() //nolint:errcheck // only read
	for {
		batch, err := r.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			log.Fatal(err)
		}
		for i := range batch.Rows() {
			lo, hi := batch.Start[i], batch.Start[i+1]
			fmt.Println("label", batch.Labels[i], "features", batch.Index[lo:hi], "values", batch.Value[lo:hi])
		}
	}
	fmt.Println(r.Schema().FeatureNames)
	// Output:
	// label 250 features [1 2] values [71.5 1]
	// label 410 features [1 3] values [120 1]
	// label 180 features [1 2] values [48 1]
	// [area town]
}
