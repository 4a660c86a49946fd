module example.com/shop

go 1.19

require example.com/markup v1.0.0

replace example.com/markup => ./markup
