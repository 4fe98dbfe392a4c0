package xlsx_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/dataset/xlsx"
)

func ExampleDecoder() {
	options := dataset.Options{Decoders: []dataset.Decoder{xlsx.Decoder()}, LabelColumn: "price"}
	r, err := dataset.Open(context.Background(), "../../../testdata/formats/houses.xlsx", options)
	if err != nil {
		log.Fatal(err)
	}
	batch, err := r.Next()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(r.Schema().FeatureNames, batch.Value, batch.Labels)
	if err := r.Close(); err != nil {
		log.Fatal(err)
	}
	// Output: [rooms area] [3 71.5 5 120 2 48.25] [250 410 180]
}
