"""The balloon manager: sizes guests by entitlement while their host is short of memory."""
