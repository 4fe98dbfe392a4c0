// Command simulate writes the data of the guides into the current folder. The data is invented, so the truth behind it
// is known, and it is the same in every run.
//
//	go run ./docs/guides/simulate houses|wells|herd
package main

import (
	"bytes"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
)

type file struct {
	name    string
	content []byte
}

var simulations = map[string]func(*rand.Rand) []file{"houses": houses, "wells": wells, "herd": herd}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 || simulations[os.Args[1]] == nil {
		log.Fatal("usage: simulate houses|wells|herd")
	}
	files := simulations[os.Args[1]](rand.New(rand.NewPCG(1, 1)))
	for _, f := range files {
		if old, err := os.ReadFile(f.name); err == nil && !bytes.Equal(old, f.content) {
			log.Fatalf("%s exists already, and holds other data: move it away first", f.name)
		}
	}
	for _, f := range files {
		if err := os.WriteFile(f.name, f.content, 0o666); err != nil {
			log.Fatal(err)
		}
		fmt.Println("wrote", f.name)
	}
}
