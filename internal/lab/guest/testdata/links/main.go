// Command links prints the network interfaces that it can see.
package main

import (
	"fmt"
	"log"
	"net"
)

func main() {
	links, err := net.Interfaces()
	if err != nil {
		log.Fatal(err)
	}
	for _, link := range links {
		fmt.Printf("%s=%s;", link.Name, link.HardwareAddr)
	}
}
