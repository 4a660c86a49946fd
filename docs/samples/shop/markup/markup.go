// Package markup is the sample's dependency. Each of its two functions has a made-up advisory.
package markup

import (
	"os"
	"strings"
)

// Render turns *stars* into bold, and escapes nothing.
func Render(text string) string {
	parts := strings.Split(text, "*")
	for index := 1; index < len(parts); index += 2 {
		parts[index] = "<b>" + parts[index] + "</b>"
	}
	return strings.Join(parts, "")
}

// Include gives the text of a file, wherever that is.
func Include(path string) string {
	text, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(string(text))
}
