# A user's file, with every flowop that the built-in engine has.
set $dir=/mnt/elsewhere
set $count=200
set $sizes=cvar(type=cvar-gamma,parameters=mean:8192;gamma:1.5)
set $block=4k

eventgen rate=100000

define fileset name=notes,path=$dir,size=$sizes,entries=$count,dirwidth=6,prealloc=75
define file name=table,path="/var/lib/table",size=1m,prealloc,reuse

define process name=office,instances=1
{
  thread name=clerk,memsize=256k,instances=3
  {
    flowop createfile name=new,filesetname=notes,fd=1
    flowop writewholefile name=fill,fd=1,srcfd=1,iosize=$block
    flowop closefile name=filed,fd=1
    flowop openfile name=fetch,filesetname=notes,fd=1
    flowop appendfilerand name=remark,fd=1,iosize=$block
    flowop readwholefile name=study,fd=1,iosize=$block
    flowop closefile name=return,fd=1
    flowop statfile name=peek,filesetname=notes
    flowop deletefile name=shred,filesetname=notes
    flowop opslimit name=pace,target=new
  }
  thread name=accountant,instances=1
  {
    flowop read name=lookup,filename=table,iosize=$block,random,iters=4
    flowop write name=update,filename=table,iosize=$block,random
    flowop fsync name=commit
    flowop bwlimit name=throttle,target=lookup
    flowop delay name=think,value=0
  }
}

echo "The office has $count notes"
run 2
