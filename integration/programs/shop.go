// Go whose functions are each called a known number of times, while stacks grow and the collector preempts.
package main

import (
	"reflect"
	"runtime"
	"sync"
)

var sink int

type Cart struct{ items, more int }
type Priced interface{ Price() int }

//go:noinline
func (cart *Cart) Total() int { return cart.items + 1 }

//go:noinline
func (cart *Cart) Subtotal() int { return cart.items + 2 }

// Through an interface, this is reached by way of a wrapper with a pointer receiver.
//
//go:noinline
func (cart Cart) Price() int { return cart.items + cart.more }

//go:noinline
func descend(depth int) int {
	var frame [64]int
	frame[depth%64] = depth
	if depth == 1 {
		return 0
	}
	return descend(depth-1) + frame[sink%64]
}

// A frame this large has a stack check of two steps.
//
//go:noinline
func huge(index int) byte {
	var frame [100000]byte
	frame[index] = 1
	return frame[sink]
}

//go:noinline
func Tax[T int | float64](amount T) T { return amount * 2 }

func rounded(value int) int  { return value*3 + sink }
func vanished(value int) int { return value*5 + sink }

var throughRounded = rounded
var priced Priced = &Cart{1, 2}
var viaC = func() {}

func main() {
	var group sync.WaitGroup
	for i := 0; i < 10; i++ {
		group.Add(1)
		go func(i int) {
			defer group.Done()
			huge(i)
		}(i)
		group.Add(1)
		go func() {
			defer group.Done()
			descend(1000)
		}()
		runtime.GC()
	}
	group.Wait()
	sum := 0
	for i := 0; i < 10; i++ {
		cart := Cart{i, i}
		sum += cart.Total() + cart.Subtotal() + cart.Price() + priced.Price()
		sum += Tax(i) + int(Tax(float64(i))) + rounded(i) + throughRounded(i) + vanished(i)
		// This enters reflect.callReflect from assembly, through an ABI wrapper.
		reflect.MakeFunc(reflect.TypeOf(viaC), func([]reflect.Value) []reflect.Value { return nil }).Interface().(func())()
		viaC()
	}
	sink = sum
}
