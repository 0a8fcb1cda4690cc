within ProcessPlants;
package Variants "The evaporators with other inputs"
end Variants;
