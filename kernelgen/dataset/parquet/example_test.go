package parquet_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/kernelgen/dataset/parquet"
)

func ExampleDecoder() {
	options := dataset.Options{Decoders: []dataset.Decoder{parquet.Decoder()}, LabelColumn: "price"}
	r, err := dataset.Open(context.Background(), "../../../testdata/formats/houses.parquet", options)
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
