# What only the real program runs: a composite flowop, a table, and an end of its own.
set mode quit firstdone
set $sizes = randvar(type=tabular, randtable={{75, 1k, 3k}, {25, 8k, 16k}})
define fileset name=inbox, path=/tmp, entries=100, dirwidth=10, size=$sizes, prealloc

define flowop name=consume {
  flowop openfile name=take, filesetname=inbox, fd=1
  flowop readwholefile name=digest, fd=1, iosize=64k
  flowop closefile name=drop, fd=1
  flowop deletefile name=remove, fd=1
}

define process name=eater {
  thread name=mouth, memsize=64k {
    flowop consume name=meal
    flowop hog name=chew, value=1000
  }
}
create files
system "sync"
run 60
