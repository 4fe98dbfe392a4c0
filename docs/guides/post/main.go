// Command post sends a CSV file to a URL and prints the answer, as curl --data-binary @FILE URL does.
//
//	go run ./docs/guides/post FILE URL
package main

import (
	"bytes"
	"errors"
	"io"
	"log"
	"net/http"
	"os"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: post FILE URL")
	}
	if err := post(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func post(path, url string) (err error) {
	table, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	answer, err := http.Post(url, "text/csv", bytes.NewReader(table))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, answer.Body.Close()) }()
	if _, err := io.Copy(os.Stdout, answer.Body); err != nil {
		return err
	}
	if answer.StatusCode != http.StatusOK {
		return errors.New(answer.Status)
	}
	return nil
}
