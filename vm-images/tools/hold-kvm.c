// SPDX-License-Identifier: GPL-2.0
/*
 * Leave behind a process with a virtual machine that never runs.
 *
 * KVM flips static keys when its first machine comes and its last one goes,
 * and whenever the number of disabled APICs leaves or reaches zero, as it does
 * in each guest's boot.  QEMU's emulator can crash a kernel that patches code
 * which another CPU is running.  This machine keeps those keys on for good.
 */
#include <err.h>
#include <fcntl.h>
#include <linux/kvm.h>
#include <sys/ioctl.h>
#include <unistd.h>

int main(void)
{
	int kvm = open("/dev/kvm", O_RDWR);
	int vm;

	if (kvm < 0)
		err(1, "/dev/kvm");
	vm = ioctl(kvm, KVM_CREATE_VM, 0);
	/* A new CPU's APIC is disabled. */
	if (vm < 0 || ioctl(vm, KVM_CREATE_IRQCHIP, 0) || ioctl(vm, KVM_CREATE_VCPU, 0) < 0)
		err(1, "creating a virtual machine");
	if (daemon(0, 0))
		err(1, "daemon");
	for (;;)
		pause();
}
