package main

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/nysstream/nysstream/internal/oracle"
)

var (
	inlineCode      = regexp.MustCompile("`[^`\n]*`")
	markdownLink    = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)`)
	markdownHeading = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	notInAnchor     = regexp.MustCompile(`[^\pL\pN _-]`)
)

// readMarkdown returns the text outside the code blocks of each Markdown file, by its path from the root.
func readMarkdown(t *testing.T, checkout fs.FS) map[string]string {
	pages := map[string]string{}
	err := fs.WalkDir(checkout, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		// Hidden folders hold what tools have made, such as a Python environment.
		if entry.IsDir() && strings.HasPrefix(entry.Name(), ".") && name != "." && name != ".github" {
			return fs.SkipDir
		}
		if path.Ext(name) == ".md" {
			pages[name] = fencedBlock.ReplaceAllString(string(oracle.Must(fs.ReadFile(checkout, name))), "")
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return pages
}

// anchorsOf returns the anchors that GitHub gives to a page's headings.
func anchorsOf(page string) map[string]bool {
	anchors := map[string]bool{}
	for _, heading := range markdownHeading.FindAllStringSubmatch(page, -1) {
		title := strings.ToLower(markdownLink.ReplaceAllString(heading[1], ""))
		first := strings.ReplaceAll(notInAnchor.ReplaceAllString(title, ""), " ", "-")
		anchor := first
		for repeat := 1; anchors[anchor]; repeat++ {
			anchor = first + "-" + strconv.Itoa(repeat)
		}
		anchors[anchor] = true
	}
	return anchors
}

func TestTheManualsLinksResolveAndItsPicturesAreUsed(t *testing.T) {
	checkout := os.DirFS(repoRoot)
	pages, isLinked := readMarkdown(t, checkout), map[string]bool{}
	for name, text := range pages {
		for _, link := range markdownLink.FindAllStringSubmatch(inlineCode.ReplaceAllString(text, ""), -1) {
			if strings.Contains(link[1], ":") { // a URL
				continue
			}
			file, anchor, hasAnchor := strings.Cut(link[1], "#")
			target := name
			if file != "" {
				target = path.Join(path.Dir(name), file)
			}
			isLinked[target] = true
			if _, err := fs.Stat(checkout, target); err != nil {
				t.Errorf("%s links to %s, which does not exist", name, link[1])
			} else if hasAnchor && !anchorsOf(pages[target])[anchor] {
				t.Errorf("%s links to %s, and that page has no such heading", name, link[1])
			}
		}
	}
	for _, picture := range oracle.Must(fs.Glob(checkout, "docs/images/*")) {
		if !isLinked[picture] {
			t.Errorf("no page shows %s", picture)
		}
	}
}
