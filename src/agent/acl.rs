//! POSIX access control lists, in the form in which Linux keeps them in an extended attribute. See `acl(5)`
//! and `linux/posix_acl_xattr.h`.

use std::collections::BTreeMap;

pub const ATTRIBUTE: &str = "system.posix_acl_access";
const VERSION: u32 = 2;
const NO_ID: u32 = u32::MAX;

/// An entry's tag, and the id of its user or group. The kernel wants entries in this order.
type Subject = (u16, u32);
const OWNER: Subject = (0x01, NO_ID);
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: Subject = (0x04, NO_ID);
const NAMED_GROUP: u16 = 0x08;
const MASK: Subject = (0x10, NO_ID);
const OTHERS: Subject = (0x20, NO_ID);

/// The permission bits that each subject has in effect, that is with the mask applied.
pub struct Acl(BTreeMap<Subject, u16>);

impl Acl {
    /// The ACL of a file with this mode, and this value of [`ATTRIBUTE`] if it has one.
    pub fn new(mode: u32, attribute: Option<&[u8]>) -> Self {
        let bits = |shift: u32| (mode >> shift) as u16 & 0o7;
        let mut entries = BTreeMap::from([(OWNING_GROUP, bits(3))]);
        let stored = attribute.and_then(|bytes| bytes.get(4..)).unwrap_or_default();
        for entry in stored.as_chunks::<8>().0 {
            let tag = u16::from_le_bytes([entry[0], entry[1]]);
            let permissions = u16::from_le_bytes([entry[2], entry[3]]);
            let id = u32::from_le_bytes([entry[4], entry[5], entry[6], entry[7]]);
            // On a file with an ACL, the mode's group bits are the mask.
            entries.insert((tag, id), permissions & bits(3));
        }
        entries.remove(&MASK);
        entries.insert(OWNER, bits(6));
        entries.insert(OTHERS, bits(0));
        Self(entries)
    }

    /// Gives a user the access that the file's owner has.
    pub fn add_former_owner(&mut self, uid: u32) {
        self.0.insert((NAMED_USER, uid), self.0[&OWNER]);
    }

    /// Moves the owning group's access to the group `gid`.
    pub fn add_former_group(&mut self, gid: u32) {
        let permissions = self.0.insert(OWNING_GROUP, 0).unwrap_or(0);
        *self.0.entry((NAMED_GROUP, gid)).or_default() |= permissions;
    }

    pub fn to_attribute(&self) -> Vec<u8> {
        let masked = self.0.iter().filter(|(subject, _)| ![OWNER, OTHERS].contains(subject));
        let mask = masked.fold(0, |mask, (_, permissions)| mask | permissions);
        let mut entries = self.0.clone();
        entries.insert(MASK, mask);
        let mut bytes = VERSION.to_le_bytes().to_vec();
        for ((tag, id), permissions) in entries {
            bytes.extend(tag.to_le_bytes());
            bytes.extend(permissions.to_le_bytes());
            bytes.extend(id.to_le_bytes());
        }
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wider_mask_gives_nothing_to_entries_that_the_old_mask_shut_out() {
        let mut shared = Acl::new(0o640, None);
        shared.add_former_group(7);
        // As after `chmod 600`, which clears the mask and leaves the entries.
        let mut closed = Acl::new(0o600, Some(&shared.to_attribute()));
        closed.add_former_owner(9);
        let entries: Vec<_> = Acl::new(0o660, Some(&closed.to_attribute())).0.into_iter().collect();
        assert_eq!(
            entries,
            [(OWNER, 6), ((NAMED_USER, 9), 6), (OWNING_GROUP, 0), ((NAMED_GROUP, 7), 0), (OTHERS, 0)]
        );
    }
}
