// SPDX-License-Identifier: GPL-2.0
/*
 * A virtual machine has the same name here as in cacolctl.  This needs only read_file().
 */
#include "../cacolctl/name.c"
