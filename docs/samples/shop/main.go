// A program that links both of markup's functions. It calls Include only if it is given a file.
package main

import (
	"fmt"
	"os"

	"example.com/markup"
)

func main() {
	page := "Tea is *half price*"
	if len(os.Args) > 1 {
		page += markup.Include(os.Args[1])
	}
	fmt.Println(markup.Render(page))
}
